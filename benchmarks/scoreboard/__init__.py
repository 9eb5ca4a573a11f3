"""A fixed corpus, limited by solves and checked without vimodel. ``make score`` runs it.

The corpus uses only vimodel's public names, so ``PYTHONPATH`` can point it at another release.
"""
