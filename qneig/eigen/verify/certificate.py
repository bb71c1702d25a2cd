"""Words what is known about missed eigenvalues, in the user's terms and units."""

from qneig.eigen.bounds import is_narrow
from qneig.eigen.mirror import user_value
from qneig.eigen.ritz import Measures
from qneig.eigen.solver import Solver
from qneig.eigen.verify.inertia import is_close
from qneig.results import Certificate

# For each request: where the counted eigenvalues lie, and how that range stands to the answer.
_RANGES = {
    "smallest": ("below {high}", ", which is just under the last one returned"),
    "largest": ("above {high}", ", which is just over the lowest one returned"),
    "buckling": ("between 0 and {high}", ", which is just under the last one returned"),
    "nearest": ("between {low} and {high}", ", a range that ends just short of the last one returned"),
    "interval": ("between {low} and {high}", ""),
}


def certificate(solver: Solver, wanted: Measures) -> Certificate:
    evidence, options, request = solver.evidence(), solver.options, solver.options.request
    if obstacle := evidence.obstacle:
        statement = f"Searches from random vectors found no other eigenvalue. This is evidence, not proof: {obstacle}."
        return Certificate("random search", False, None, None, statement)
    low, high = (user_value(request, shift * solver.transform.value_unit) for shift in (evidence.low, evidence.high))
    at_an_end, number = not options.interior, f"exactly {evidence.count}" if evidence.count else "none"
    where, remark = _RANGES[request if at_an_end else "interval" if options.interval else "nearest"]
    finding = f"{'an inertia count finds' if at_an_end else 'inertia counts find'} {number} "
    finding += where.format(low=f"{low:.10g}", high=f"{high:.10g}")
    if evidence.low == evidence.high:
        finding, remark = "all that were returned are at the target itself", ""
        if options.interval:
            finding = "a load factor in that interval would count as zero or as infinite"
    if doubt := solver.doubt or evidence.doubt:
        return Certificate("inertia", False, high, evidence.count, f"Not proved: {finding}, but {doubt}.")
    if not (is_close(evidence.high, wanted, solver.pencil) if at_an_end else is_narrow(wanted, solver.pencil)):
        statement = f"Not proved: {finding}, but the eigenvalues are too uncertain for a count closer to them."
        return Certificate("inertia", False, high, evidence.count, statement)
    return Certificate("inertia", True, high, evidence.count, f"No eigenvalue was missed: {finding}{remark}.")
