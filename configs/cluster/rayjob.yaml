# A run on a Ray cluster of its own, on Kubernetes with KubeRay 1.6 or later.
#
#   kubectl create secret generic georce-credentials \
#       --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl create configmap georce-job --from-file=configs/cluster/job.yaml
#   kubectl apply --filename configs/cluster/rayjob.yaml
#
# Replace `georce:latest` by the name under which you pushed the image of the Dockerfile.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: georce
spec:
  # KubeRay retries every failure, but a second attempt mends neither bad input (exit 2) nor a mean
  # that is doubtful (exit 3). So both end the job as complete: read its log, or result.json.
  entrypoint: >-
    georce run /etc/georce/job.yaml --continue;
    code=$?;
    case $code in 2|3) echo "georce exited with $code, which a retry would not change";;
    *) exit $code;; esac
  runtimeEnvYAML: |
    env_vars: {RAY_JOB_STOP_WAIT_TIME_S: "30"}
  # If the head is lost, a new cluster continues from the last checkpoint.
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      # The head holds the coordinator and no workers. Keep it off pre-emptible nodes.
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: head
              image: georce:latest
              envFrom:
                - secretRef:
                    name: georce-credentials
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: job, mountPath: /etc/georce, readOnly: true}
          volumes:
            - name: job
              configMap:
                name: georce-job
    workerGroupSpecs:
      # These may be pre-emptible: their batches are redone, and their replacements are used.
      - groupName: gpu
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: georce:latest
                resources:
                  requests: {cpu: "8", memory: 32Gi, nvidia.com/gpu: 1}
                  limits: {cpu: "8", memory: 32Gi, nvidia.com/gpu: 1}
