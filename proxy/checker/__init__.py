"""Decides whether every result of a workflow can still finish under a policy. It does no I/O.

A *result* is one way to finish the workflow. A call is *enabled* if the workflow lets it come next,
and a *move* is one enabled call, numbered from the left. A *reuse* is a call of an action that is
already authorized; the policy does not see it.

Start with `question.py` and `search.py`. The search hands counts to `counting.py` and order to
`ordering.py`. `proof.py` writes down why the answer was no, `verify.py` checks that without the
search's code, and `explain.py` puts it in words. `literal.py` is the slow, obvious algorithm that
the tests compare with. docs/checker.md gives the definitions and the proof format.
"""
