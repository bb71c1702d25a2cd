"""The initial preconditioners P0, the choice among them, and the quasi-Newton updates that improve any of them.

`table.py` lists the kinds of P0, `kind.py` says what each has to provide, and `choice.py` picks one by its forecast.
"""
