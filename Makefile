# Each target first sets up what it needs: see .setup/run.
.PHONY: demo test test-slow lint

demo:
	@.setup/run python -m verification demo

test:
	@.setup/run --extra test python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow:
	@.setup/run --extra test python -m pytest -n 2 --dist loadfile -m slow

lint:
	@.setup/run --extra lint python -m ruff check .
	@.setup/run --extra lint python -m ruff format --check .
	@.setup/run --extra lint python -m mypy
	@.setup/run --extra lint lint-imports
