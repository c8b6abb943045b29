"""The program that each of two hosts runs: coordinator address, index, output file."""

import sys

import jax
import numpy as np

import anchorjax as ax

if __name__ == "__main__":
    address, index, output = sys.argv[1:]
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    matrices = np.arange(1.0, 6.0)[:, None, None] * np.array([[1, 2], [-2, 1]])
    problem = ax.affine(ax.over("problem", matrices), [1, 1])
    trace = ax.run(ax.feg(0.05), problem, num_steps=6, devices=jax.devices())
    solution = ax.solve(problem, method=ax.eg(), devices=jax.devices())
    assert len(solution.z.sharding.device_set) == 2 * jax.local_device_count()
    np.savez(output, residual=trace.residual, z=solution.z)
