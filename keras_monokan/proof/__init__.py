"""The verifier, which proves a model's shapes from its weights by interval bound propagation.

`certify` is the entry. It traces the model into steps (`step_graph`), propagates bounds through
them (`bound_propagation`) and compares the result with the claim (`claim_check`). It then tests a
proved claim on the running model (`runtime_probe`), or searches for a counterexample to an unproved
one (`counterexample`). The verifier shares no code with the weights' projection.
"""
