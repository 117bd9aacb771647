"""The fast path for repeated steps on the CPU: compiled kernels, each with its adjoint.

A step of a small problem is a thousand tiny tensor operations, and torch spends its time dispatching them.
These kernels do the same work in a few calls, for 1D and 2D problems whose coefficients are constant in each
block and whose data are separable. Functions are expanded in each element's orthonormal Legendre polynomials
("modes"), so an integral of a product is a sum of products of coefficients. A 1D problem is given a second
axis of one element, one mode and one basis function.
"""
