"""Plain and projected PCG. (The name `qneig.pcg` belongs to the public function.)"""
