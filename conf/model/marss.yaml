# x_t = B x_{t-1} + U + C c_t + G w_t,  w_t ~ N(0, Q)
# y_t = Z x_t     + A + D d_t + H v_t,  v_t ~ N(0, R)
# A letter is a shortcut, or rows of numbers, names and linear expressions, as in [[a,0],[0,2*a]].
kind: marss
B: identity
U: unequal
Q: diagonal and unequal
Z: identity         # or {groups:[north,north,south]}
A: scaling
R: null             # null is diagonal and equal
C: null             # null is unconstrained if c names columns
D: null             # null is unconstrained if d names columns
G: identity
H: identity
L: identity
x0: unequal
V0: zero
tinitx: 0           # the time of the initial state, 0 or 1
diffuse: false      # true, or a flag per state, starts states with a flat prior
c: []               # covariate columns of the states
d: []               # covariate columns of the observations
family: null        # as in poisson; null is Gaussian
