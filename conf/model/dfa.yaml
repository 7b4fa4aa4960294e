# Dynamic factor analysis: MARSS with other defaults.
defaults: [marss, _self_]

kind: dfa
trends: 1
standardize: null   # fit z-scores; by default unless there is a family
U: zero
Q: identity
Z: null             # null is free on and below the diagonal
A: zero
x0: zero
V0: null            # null is 5 I
