"""How results enter a run from outside: `tell`, `amend`, sheets, x0 and hosts."""
