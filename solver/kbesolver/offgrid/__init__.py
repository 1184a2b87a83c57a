"""G at momenta off the grid. The self-energy is interpolated, as it is smooth in k where G is not.

On a mesh of times, Dyson's equation is L G^< L+ = i Q, where L is the inverse of R = i G^R. Both L
and Q are those of h alone, plus terms of the self-energy. Each module gets them for one method.
"""
