"""CPU kernels in C for float32 layers, which `library` compiles on first use and `operations` hands to autograd.

torch spends most of a narrow layer's time on set-up and on passes over memory. Every kernel here has a plain twin in
the layer that calls it, which runs wherever the kernels do not.
"""
