"""``python -m r_compat`` prints what is installed and runs the standard checks."""

from r_compat._standard import main

if __name__ == "__main__":
    raise SystemExit(main())
