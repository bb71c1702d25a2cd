import sys

from command_line import DARCY, run


def test_the_flag_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    refused = run("leftmost", DARCY, "--mpi")
    assert refused.status == 2
    assert "--mpi needs mpi4py and petsc4py" in refused.message
