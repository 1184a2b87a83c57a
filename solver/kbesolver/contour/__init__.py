"""The convolution (A * C)(z, z') over the contour, for S * G, K * chi and Pi * D alike.

    (A * C)^X(t, t') = int_0^t (A^> - A^<)(t, s) C^X(s, t') ds
                     + int_0^t' A^X(t, s) (C^< - C^>)(s, t') ds
                     - i int_0^beta A(t, -i tau) C(-i tau, t') dtau,      X in {<, >}

`row` has the real-time integrals for a new row, with the kernels of `sums`, and `square` has them
for the first few times at once. `branch` has all that involves imaginary time.

References
----------
Schueler et al., NESSi, arXiv:1911.01211.
"""
