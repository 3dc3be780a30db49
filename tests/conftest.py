import pytest


@pytest.fixture(scope="session", autouse=True)
def quiet_petsc():
    """PETSc reads pytest's command line, and would list it at exit as unused options."""
    # Imported late: if xdist's controller started MPI, its workers would inherit its identity.
    from firedrake.petsc import PETSc

    PETSc.Options().setValue("options_left", 0)


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
