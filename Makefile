# Each target first sets up what it needs: see .setup/run.
.PHONY: demo test lint

demo:
	@.setup/run python -m verification demo

# glibc then reuses freed memory, instead of asking the kernel for it at each factorisation.
test: export MALLOC_MMAP_MAX_ = 0
test: export MALLOC_TRIM_THRESHOLD_ = 2000000000
test:
	@.setup/run --extra test python -m pytest -n 2 --dist loadfile

lint:
	@.setup/run --extra lint python -m ruff check .
	@.setup/run --extra lint python -m ruff format --check .
	@.setup/run --extra lint python -m mypy
	@.setup/run --extra lint lint-imports
