"""Strong coupling: the non-crossing approximation, on the steps of the two-time solver.

Each local state is a *pseudo-particle*. Its Green's function P has P^> = -i R and P^< = i K, where
R(t, t') is the evolution operator and K(t, t) the local density matrix, both averaged over the
baths. P obeys the Kadanoff-Baym equations without Pauli's blocking (see `contour.sums`).

References
----------
Eckstein and Werner, Phys. Rev. B 82, 115115, arXiv:1005.1872.
"""
