"""Starts a Ray node for each line of input. They all end when the input does. It needs only Ray."""

import json
import os
import sys


def main():
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    from ray.cluster_utils import Cluster

    cluster = Cluster()
    for line in sys.stdin:
        try:
            node = cluster.add_node(**json.loads(line))
        except Exception as error:  # Ray gives a node only 30 s, which a busy machine can miss
            if "timed out during startup" not in str(error) or cluster.head_node is None:
                raise
            node = cluster.add_node(**json.loads(line))
        raylet = node.all_processes["raylet"][0].process.pid
        print(json.dumps([cluster.address, raylet]), file=answers, flush=True)


if __name__ == "__main__":
    main()
