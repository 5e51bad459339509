"""Models whose equilibria or extinction probabilities are known in closed form."""

# An imperfect vaccine gives a backward bifurcation.
VACCINE = """
compartments S, V, I
infected I
param beta = 2.6
param gamma = 1
param mu = 0.01
param phi = 0.2
param theta = 0.01
param sigma = 0.2 in [0, 1]
let N = S + V + I
flow S -> I @ beta * S * I / N
flow V -> I @ sigma * beta * V * I / N
flow I -> S @ gamma * I
flow S -> V @ phi * S
flow V -> S @ theta * V
flow -> S @ mu * N
flow S, V, I -> @ mu per capita
init S = 999, I = 1
"""

# Immunity that lasts a nearly fixed time gives cycles.
DELAYED_WANING = """
compartments S, I, R
infected I
param beta = 1.5
param gamma = 1
param D = 30
let N = S + I + R
flow S -> I @ beta * S * I / N
flow I -> R @ gamma * I
flow R -> S after D in 7 stages
init S = 999, I = 1
"""

STRAINS = """
compartments S, I1, I2, R
infected I1, I2
param b1 = 0.5
param b2 = 0.3
param gamma = 0.1
param mu = 0.01
param N = 1000
flow -> S @ mu * N
flow S -> I1 @ b1 * S * I1 / N
flow S -> I2 @ b2 * S * I2 / N
flow I1, I2 -> R @ gamma per capita
flow S, I1, I2, R -> @ mu per capita
init S = N - 2, I1 = 1, I2 = 1
"""

SUPERINFECTION = STRAINS + "param s = 1\nflow I1 -> I2 @ s * b2 * I1 * I2 / N\n"

PREDATION = """
compartments H, P
param r = 1
param K = 10
param a = 1
param h = 2
param e = 0.5
param m = 0.2
flow -> H @ r * H * (1 - H / K)
flow H -> @ a * H * P / (h + H)
flow -> P @ e * a * H * P / (h + H)
flow P -> @ m * P
init H = 5, P = 1
"""

ALLEE = """
compartments X
param r = 1
param A = 20
param K = 100
flow -> X @ r * X * (X / A - 1) * (1 - X / K)
init X = 50
"""

MEDIA = """
compartments S, I
infected I
param beta = 0.5
param gamma = 0.1
param m = 0.01
let N = S + I
flow S -> I @ beta * exp(-m * I) * S * I / N
flow I -> S @ gamma * I
init S = 999, I = 1
"""

# Treatment up to a capacity.
CAPACITY = """
compartments S, I
infected I
param beta = 0.5
param gamma = 0.1
param r = 0.6
param c = 20
let N = S + I
flow S -> I @ beta * S * I / N
flow I -> S @ gamma * I + min(r * I, c)
init S = 999, I = 1
"""

LOGISTIC_HOST = """
compartments S, I
infected I
param b = 0.3
param d = 0.1
param K = 1000
param beta = 0.8
param alpha = 0.2
let N = S + I
flow -> S @ b * N
flow S, I -> @ d + (b - d) * N / K per capita
flow S -> I @ beta * S * I / N
flow I -> @ alpha * I
init S = 999, I = 1
"""

CHOLERA = """
compartments S, I, R, W
infected I, W
param N = 10000
param mu = 0.0001
param a = 0.5
param K = 1000000
param gamma = 0.2
param xi = 100
param delta = 0.33
flow -> S @ mu * N
flow infection: S -> I @ a * S * W / (K + W)
flow I -> R @ gamma * I
flow shedding: I -> I + W @ xi * I
flow W -> @ delta * W
flow S, I, R -> @ mu per capita
init S = N - 1, I = 1
"""

FATAL = """
compartments S, E, I, R, D
infected E, I
param A = 10
param beta = 0.9
param sigma = 0.25
param gamma = 0.2
param alpha = 0.05
param mu = 0.001
let N = S + E + I + R
flow -> S @ A
flow S -> E @ beta * S * I / N
flow E -> I @ sigma * E
flow I -> R @ gamma * I
flow I -> D @ alpha * I
flow S, E, I, R -> @ mu per capita
init S = 9999, I = 1
"""

BIRTH_AND_DEATH = """
compartments S, I, R
infected I
param beta = 0.3
param gamma = 0.1
param b = 0.01
param d = 0.01
let N = S + I + R
flow -> S @ b * N
flow S -> I @ beta * S * I / N
flow I -> R @ gamma * I
flow S, I, R -> @ d per capita
init S = 999, I = 1
"""


def staged_sirs(stages):
    return f"""
compartments S, I, R
infected I
param beta = 0.5
param D = 5
param omega = 0.01
let N = S + I + R
flow S -> I @ beta * S * I / N
flow I -> R after D in {stages} stages
flow R -> S @ omega * R
init S = 999, I = 1
"""


def mixing_groups(count, waning=0.02):
    return f"""
index g = 1..{count}
compartments S[g], I[g], R[g]
infected I
param beta = 0.4
param gamma = 0.1
param omega = {waning}
param C[a in g, b in g] = (1 + a / {count}) / (1 + (a - b)^2) / 3
let N[a in g] = S[a] + I[a] + R[a]
flow infection[a in g]: S[a] -> I[a] @ beta * S[a] * sum(C[a, b] * I[b] / N[b] for b in g)
flow recovery[a in g]: I[a] -> R[a] @ gamma * I[a]
flow waning[a in g]: R[a] -> S[a] @ omega * R[a]
init S[a in g] = 1000, I[1] = 1
"""
