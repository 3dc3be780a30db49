# Each target first sets up what it needs: see .setup/run.
.PHONY: demo test test-slow test-long test-oldest test-newest lint docs
PARALLEL = tests/project/test_parallel.py

demo:
	@.setup/run python -m verification demo

test:
	@.setup/run --extra test python -m pytest -n 2 --dist worksteal -m "not slow"

# The two MPI ranks need the cores to themselves, so they run last and alone.
test-slow:
	@.setup/run --extra test python -m pytest -n 2 --dist worksteal -m "slow and not long" --ignore $(PARALLEL)
	@.setup/run --extra test python -m pytest -m "not long" $(PARALLEL)

# These tests repeat whole experiments of the studies, and are too long for CI.
test-long:
	@.setup/run --extra test python -m pytest -n 2 --dist worksteal -m long --ignore $(PARALLEL)
	@.setup/run --extra test python -m pytest -m long $(PARALLEL)

# These two need no Firedrake. They run the tests that need no mesh, on other libraries' versions.
test-oldest test-newest: test-%:
	@$${PYTHON:-python3} .setup/try_versions.py $*

lint:
	@.setup/run --extra lint python -m ruff check .
	@.setup/run --extra lint python -m ruff format --check .
	@.setup/run --extra lint python -m mypy
	@.setup/run --extra lint lint-imports

docs:
	@rm -rf build/site
	@.setup/run --extra docs python -m sphinx --quiet --fail-on-warning docs build/site
	@echo "Open build/site/index.html in a browser."
