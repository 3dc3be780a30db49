import gc

import pytest


@pytest.fixture(scope="session", autouse=True)
def quiet_petsc():
    """PETSc reads pytest's command line, and would list it at exit as unused options."""
    # Imported late: if xdist's controller started MPI, its workers would inherit its identity.
    from firedrake.petsc import PETSc

    PETSc.Options().setValue("options_left", 0)


@pytest.fixture(scope="session", autouse=True)
def rare_collections():
    """Compiling a kernel makes millions of objects, which Python would scan again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
