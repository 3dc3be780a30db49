import pytest


@pytest.fixture(scope="session", autouse=True)
def quiet_petsc():
    """PETSc reads pytest's command line, and would list it at exit as unused options."""
    # Imported late: if xdist's controller started MPI, its workers would inherit its identity.
    from firedrake.petsc import PETSc

    PETSc.Options().setValue("options_left", 0)
