"""How a fit runs: as a few stages, which all use the same loop.

`plan` sets the order of the stages. The loop sees an algorithm only through the interface `Method`.
"""
