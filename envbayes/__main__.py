"""Runs the command line as `python -m envbayes`."""

from envbayes.cli import app

if __name__ == "__main__":
    app(prog_name="envbayes")
