# One image for the head and the workers. From the root of the repository:
#
#   docker build --file configs/cluster/Dockerfile --tag georce .
#
# Add `--build-arg EXTRAS=s3` for a much smaller image without CUDA. JAX's wheels bring the CUDA
# libraries, so a GPU node needs only NVIDIA's driver and container runtime.
FROM python:3.11-slim

ARG EXTRAS=cuda,s3

# KubeRay's health probes call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY api /src/api
COPY geometry /src/geometry
COPY solver /src/solver
COPY storage /src/storage
COPY workers /src/workers
COPY pipeline /src/pipeline
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[${EXTRAS}]" && rm -rf /src

RUN useradd --create-home --uid 1000 georce
USER 1000
WORKDIR /home/georce
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_USAGE_STATS_ENABLED=0
