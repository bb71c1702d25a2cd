"""PCG, MINRES, Chebyshev iteration and Lanczos steps. (The name `qneig.pcg` belongs to the public function.)"""
