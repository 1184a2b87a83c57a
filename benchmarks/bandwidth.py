"""The dense history kernel against the fastest plain read, on every rank at once.

Run under mpiexec. Prints both rates per rank in GB/s, as medians of interleaved rounds.
"""

import time

import numba
import numpy as np
from mpi4py import MPI

from kbesolver.history.dense import DenseHistory
from kbesolver.kernels.planes import aligned_zeros, padded
from kbesolver.kernels.simd import load_packed, prefetch_packed, store, zero

POINTS, CHANNELS, ROUNDS = 2000, 6, 15


@numba.njit
def simd_sum(values, out):
    summed = zero((0, 0), values)
    for at in range(0, len(values), 32):
        prefetch_packed((0, 0), values, at + 256)
        summed = summed + load_packed((0, 0), values, at)
    store(out, 0, 0, 0, summed)


def rate(read, items):
    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    for item in items:
        read(item)
    return sum(item.nbytes for item in items) / (time.perf_counter() - began) / 1e9


def main():
    vectors = aligned_zeros((4, 2, 2, 2, padded(POINTS)))
    vectors[:] = np.random.default_rng(0).random(vectors.shape)
    histories = [DenseHistory(POINTS) for _ in range(CHANNELS)]
    for history in histories:
        for _ in range(POINTS):
            history.append(vectors[0])
    arrays = [aligned_zeros((history.nbytes // 8,)) for history in histories]
    for array in arrays:
        array[:] = 1
    rounds = [
        (
            rate(lambda history: history.multiply(vectors), histories),
            rate(lambda array: array @ array, arrays),
            rate(lambda array: simd_sum(array, vectors[3]), arrays),
        )
        for _ in range(ROUNDS)
    ]
    kernel, *plain = np.median(np.concatenate(MPI.COMM_WORLD.allgather(rounds)), axis=0)
    if MPI.COMM_WORLD.rank == 0:
        print(kernel, max(plain))


if __name__ == "__main__":
    main()
