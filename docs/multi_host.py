"""Solves one global batch on several hosts.

On each host:      python multi_host.py --coordinator HOST:PORT --processes N --rank K
On one machine:    python multi_host.py --local 2
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxlp

PER_DEVICE = 256


def solve_my_share(coordinator: str, processes: int, rank: int) -> None:
    jax.distributed.initialize(coordinator, processes, rank, coordinator_bind_address=coordinator)
    shared = np.random.default_rng(0)  # the same on every host
    A = shared.normal(size=(10, 20)).astype(np.float32)
    b = A @ shared.uniform(0.1, 2, 20).astype(np.float32)
    count = PER_DEVICE * jax.local_device_count()
    my_costs = np.random.default_rng([1, rank]).uniform(0.1, 2, (count, 20)).astype(np.float32)

    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))
    costs = jax.make_array_from_process_local_data(sharding, my_costs)
    solution = jaxlp.solve_batch(jaxlp.LP(costs, A_eq=A, b_eq=b))

    solved = int(solution.success.sum())  # a reduction over all hosts
    mine = np.concatenate([shard.data for shard in solution.x.addressable_shards])
    alone = jaxlp.solve_batch(jaxlp.LP(my_costs, A_eq=A, b_eq=b))
    np.testing.assert_allclose(mine, alone.x, atol=1e-6)
    print(f"process {rank}: {solved} of {len(costs)} optimal; its share agrees with one process")
    jax.distributed.shutdown()


def launch_locally(processes: int) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, f"--coordinator={address}", f"--processes={processes}"]
    workers = [subprocess.Popen([*command, f"--rank={rank}"]) for rank in range(processes)]
    try:
        return int(any(worker.wait(timeout=240) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--local", type=int, metavar="N", help="start N processes on this machine")
    where.add_argument("--coordinator", metavar="HOST:PORT", help="the address of rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    args = parser.parse_args()
    if args.local:
        sys.exit(launch_locally(args.local))
    solve_my_share(args.coordinator, args.processes, args.rank)
