"""Short ways to the real-time solver."""

import subprocess

import casadi as ca

from tests.helpers import nlpsol

REALTIME = "adaptive_tr.realtime"
SOLVED, LIMIT, STALLED, INFEASIBLE, UNDEFINED, UNBOUNDED = range(6)


def realtime(nlp, outer=None, **options):
    return nlpsol(nlp, REALTIME, outer, **options)


def compiled(function, folder):
    """As strict C99, with libm alone."""
    generator, library = ca.CodeGenerator("made.c"), folder / f"{function.name()}.so"
    generator.add(function)
    source = generator.generate(f"{folder}/")
    flags = ["-std=c99", "-fPIC", "-shared", "-Wl,--no-undefined"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    assert "alloc(" not in generator.dump()
    return ca.external(function.name(), str(library))
