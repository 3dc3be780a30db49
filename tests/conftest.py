import gc
import os

import pytest

# Most of the tests' time goes to compiling small kernels, which these two settings shorten.
# PyOP2 already stores each finished kernel, so loopy need not store the stages on the way.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
# Subprocesses inherit the flags. Adding one twice would keep them from sharing the kernels.
os.environ["PYOP2_CFLAGS"] = os.environ.get("PYOP2_CFLAGS", "").removesuffix(" -O1") + " -O1"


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


@pytest.fixture(scope="session", autouse=True)
def unchecked_kernels():
    """Loopy checks each generated kernel, which is slow and tests nothing of ours."""
    import loopy.check

    loopy.check.pre_schedule_checks = lambda kernels: None
    loopy.check.pre_codegen_checks = lambda kernels: None


@pytest.fixture(scope="session", autouse=True)
def shared_point_locators():
    """Firedrake writes the same C code for every new mesh on which it locates a point."""
    from firedrake import pointquery_utils

    write = pointquery_utils.src_locate_cell
    sources = {}

    def source(mesh, tolerance=None):
        key = mesh.ufl_coordinate_element(), mesh.extruded, tolerance
        if key not in sources:
            sources[key] = write(mesh, tolerance)
        return sources[key]

    pointquery_utils.src_locate_cell = source


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
