"""True optimal values of J, on (-1, 1)^d with a P1 state; see `cases` for the problems.

They come from Clarabel 0.11 on the whole problem as one sparse QP, and are good to 1e-9, relative.
The key is the problem, the mesh (crossed n or box n) and the problem's keywords.
"""

TOLERANCE = 3e-8

VALUES = {
    "castle 8": ("castle", ("crossed", 8), {}, 8.4391052189e-02),
    "castle 16": ("castle", ("crossed", 16), {}, 7.6071838294e-02),
    "castle 64": ("castle", ("crossed", 64), {}, 7.2600448200e-02),
    "castle small alpha": ("castle", ("crossed", 32), {"alpha": 1e-6}, 2.0773341901e-02),
    "castle bounds": ("castle", ("crossed", 16), {"bounds": (-4, 12)}, 8.6833914235e-02),
    "castle boundary": ("castle", ("crossed", 16), {"boundary": True}, 7.8135599621e-02),
    "castle sparsity": ("castle", ("crossed", 16), {"sparsity": 1e-3}, 1.0415129952e-01),
    "castle box": ("castle", ("box", 8), {}, 1.3910484212e-01),
    "spheres": ("spheres", ("crossed", 32), {}, 6.1424307271e-05),
    "spheres box": ("spheres", ("box", 8), {}, 4.6410019473e-05),
    "convected": ("convected", ("crossed", 16), {}, 1.5026012656e-01),
    "denoise": ("denoise", ("crossed", 32), {}, 8.5531010429e-02),
}

# Stationary values from Gauss-Newton with a Clarabel QP for each step, from two starts; see
# `nonlinear_cases`. Each has its crossed mesh. A run of Darcy may end in either local minimum.
NONLINEAR = {
    "semilinear": (16, [7.6781619188e-02]),
    "darcy": (16, [9.6024950033e-06, 9.6058641345e-06]),
    "stiffness": (12, [2.5595327735e-05]),
}

# The castle on crossed 16, with the bounds (-4 + 2 x_0, 12 + 5 x_1) at the midpoints of the cells.
SLOPED_BOUNDS = 8.9183963267e-02

# The castle on crossed 16, with the weight sqrt(n_0^2 + 0.04 n_1^2) for the facet normal n.
DIRECTIONAL = 6.4889703501e-02

# The castle on crossed 16, with a P1 control; and with ``space`` on 8 x 8 squares.
NODAL, COARSE = 7.8512836807e-02, 7.7417797037e-02

# The castle on crossed 16, with the integral of u equal to 4.
GIVEN_MASS = 8.3057462167e-02
