"""The generalised Kadanoff-Baym ansatz, on the steps of the propagator. For t >= t',

    G^<(t, t') = i L,    L = W(t) q(t') W(t')+
    G^>(t, t') = -i M,    M = W(t) (1 - q(t')) W(t')+

With S^< = i B^< and S^> = -i B^>, the collisions give dq/dt = -W+ (I + I+) W, where

    I(t) = int dt' window(t - t') [B^> L+ - B^< M+]

A *row* holds L and M at one t, with the axes (k or R, a, kind, b, t').
"""
