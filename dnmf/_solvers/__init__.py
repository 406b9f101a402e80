"""Half-steps: hold F fixed and improve X ≥ 0 in ‖B − X Fᵀ‖², given `gram` FᵀF and `cross` BF.

A solver is prepared once per half-step from the Gram matrix, and then applied in place to any
rows of X. Rows never influence one another, so the answer does not depend on how they are cut.
"""
