from firedrake.petsc import PETSc

# PETSc reads pytest's command line, and would list it at exit as unused options.
PETSc.Options().setValue("options_left", 0)
