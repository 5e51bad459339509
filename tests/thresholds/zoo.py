"""Textbook models, each with its R0 as worked out by hand."""


def spec(compartments, infected, parameters, *lines):
    declared = (f"param {parameter.strip()}" for parameter in parameters.split(";"))
    statements = (f"flow {line}" if "->" in line else line for line in lines)
    return "\n".join([f"compartments {compartments}", f"infected {infected}", *declared, *statements]) + "\n"


def sir(*lines, parameters="", compartments="", rate="beta * S * I / N", init="S = 999, I = 1"):
    everyone = "S, I, R" + (f", {compartments}" if compartments else "")
    return spec(
        everyone,
        "I",
        "beta = 0.3; gamma = 0.1" + (f"; {parameters}" if parameters else ""),
        f"let N = {everyone.replace(',', ' +')}",
        f"infection: S -> I @ {rate}",
        "recovery: I -> R @ gamma * I",
        *([f"init {init}"] if init else []),
        *lines,
    )


def vector(*lines, parameters="", compartments="", init="S = H - 1, I = 1, U = 100"):
    return spec(
        "S, I, U, Z" + (f", {compartments}" if compartments else ""),
        "I, Z",
        f"a = 0.3; H = 1000; gamma = 0.05; mu = 0.1; {parameters}",
        "S -> I @ a * S * Z / H",
        "I -> S @ gamma * I",
        "U -> Z @ a * U * I / H",
        "U, Z -> @ mu per capita",
        f"init {init}",
        *lines,
    )


def groups(*lines, parameters="C[g, g] = [[3, 1], [2, 5]]", force="C[a, b] * I[b] / N[b]", labels="x, y", init="100"):
    return spec(
        "S[g], I[g], R[g]",
        "I",
        f"beta = 0.03; gamma = 0.1; pop[g] = {init}; {parameters}",
        f"index g = {labels}",
        "let N[a in g] = S[a] + I[a] + R[a]",
        f"infection[a in g]: S[a] -> I[a] @ beta * S[a] * sum({force} for b in g)",
        "recovery[a in g]: I[a] -> R[a] @ gamma * I[a]",
        "init S[a in g] = pop[a], I[x] = 1",
        *lines,
    )


MASS = "beta * S * I"
BIRTHS = ("-> S @ Lambda", "S, I, R -> @ mu per capita")
OPEN = "Lambda = 20; mu = 0.01"
LOGISTIC = {"parameters": "r = 0.5; K = 5000"}

ZOO = {
    "closed, frequency": (sir(), "beta / gamma"),
    "closed, mass action": (sir(rate=MASS), "beta * N / gamma"),
    "closed, total is a parameter": (sir(parameters="P = 50", rate=MASS, init="S = P - 2, I = 2"), "beta * P / gamma"),
    "the recovered go back": (sir(rate=MASS, init="S = 600, I = 100, R = 300"), "beta * N / gamma"),
    "divided by a parameter": (sir(parameters="P = 1000", rate="beta * S * I / P").replace("let", "#"), "beta / gamma"),
    "waning": (sir("R -> S @ omega * R", parameters="omega = 0.01", init="S = 5, I = 1, R = 99"), "beta / gamma"),
    "reinfection": (sir("R -> I @ beta * R * I / (2 * N)", init="S = 600, I = 1, R = 300"), "beta / gamma"),
    "open, frequency": (sir(*BIRTHS, parameters=OPEN), "beta / (gamma + mu)"),
    "open, mass action": (sir(*BIRTHS, parameters=OPEN, rate=MASS), "beta * Lambda / (mu * (gamma + mu))"),
    "open, no init": (sir(*BIRTHS, parameters=OPEN, rate=MASS, init=""), "beta * Lambda / (mu * (gamma + mu))"),
    "births replace deaths": (
        sir("-> S @ mu * N", "S, I, R -> @ mu per capita", parameters="mu = 0.01", rate=MASS),
        "beta * N / (gamma + mu)",
    ),
    "births equal deaths by value": (
        sir("-> S @ b * N", "S, I, R -> @ mu per capita", parameters="mu = 0.01; b = mu"),
        "beta / (gamma + mu)",
    ),
    "demography switched off": (sir(*BIRTHS, parameters="Lambda = 0; mu = 0", rate=MASS), "beta * N / gamma"),
    "imports switched off": (sir("-> I @ iota", parameters="iota = 0"), "beta / gamma"),
    "vaccination at birth": (
        sir(
            "-> S @ (1 - p) * mu * N",
            "-> R @ p * mu * N",
            "S, I, R -> @ mu per capita",
            parameters="mu = 0.01; p = 0.4 in [0, 1]",
        ),
        "(1 - p) * beta / (gamma + mu)",
    ),
    "vaccination at birth, set to 0": (
        sir(
            "-> S @ (1 - p) * mu * N",
            "-> R @ p * mu * N",
            "S, I, R -> @ mu per capita",
            parameters="mu = 0.01; p = 0 in [0, 1]",
        ),
        "(1 - p) * beta / (gamma + mu)",
    ),
    # Kribs-Zaleta and Velasco-Hernandez's form.
    "leaky vaccine that wanes": (
        sir(
            *BIRTHS,
            "V -> @ mu * V",
            "S -> V @ phi * S",
            "V -> S @ theta * V",
            "V -> I @ sigma * beta * V * I / N",
            compartments="V",
            parameters=f"{OPEN}; phi = 0.05; theta = 0.02; sigma = 0.2",
        ),
        "beta * (mu + theta + sigma * phi) / ((gamma + mu) * (mu + theta + phi))",
    ),
    "closed, vaccine wanes": (
        sir(
            "S -> V @ phi * S", "V -> S @ theta * V", compartments="V", parameters="phi = 0.05; theta = 0.02", rate=MASS
        ),
        "beta * N * theta / (gamma * (phi + theta))",
    ),
    "closed, all end vaccinated": (
        sir(
            "S -> V @ phi * S",
            "V -> I @ sigma * beta * V * I",
            compartments="V",
            parameters="phi = 0.05; sigma = 0.2",
            rate=MASS,
        ),
        "sigma * beta * N / gamma",
    ),
    "closed, vaccination switched off": (
        sir("S -> V @ phi * S", compartments="V", parameters="phi = 0"),
        "beta / gamma",
    ),
    "closed, vaccinated or refusing": (
        sir(
            "S -> V @ phi * S",
            "S -> W @ rho * S",
            "W -> I @ beta * W * I / N",
            compartments="V, W",
            parameters="phi = 0.05; rho = 0.02",
        ),
        "beta * rho / (gamma * (phi + rho))",
    ),
    "initial immunity": (
        sir(compartments="V", parameters="P = 1000; c = 0.3 in [0, 1]", init="S = (1 - c) * P - 1, I = 1, V = c * P"),
        "(1 - c) * beta / gamma",
    ),
    "initial leaky immunity, and waning": (
        sir(
            "V -> I @ sigma * beta * V * I / N",
            "R -> S @ R / 100",
            compartments="V",
            parameters="P = 1000; c = 0.8 in [0, 1]; sigma = 0.2",
            init="S = (1 - c) * P - 1, I = 1, V = c * P",
        ),
        "(1 - c + sigma * c) * beta / gamma",
    ),
    "nobody is vaccinated": (
        sir("V -> I @ beta * V * I / N / 2", compartments="V"),
        "beta / gamma",
    ),
    "stated state": (
        sir("disease_free S = S0, R = P - S0", parameters="S0 = 400; P = 1000"),
        "beta * S0 / (gamma * P)",
    ),
    "stated immunity": (
        sir("disease_free R = M", parameters="M = 400; P = 1000", init="S = P - 1, I = 1"),
        "beta * (P - M) / (gamma * P)",
    ),
    "saturating incidence": (sir(parameters="k = 2", rate="beta * S * I / (1 + k * I)"), "beta * N / gamma"),
    "escape probability": (sir(rate="S * (1 - exp(-beta * I / N))"), "beta / gamma"),
    "negative binomial incidence": (sir(parameters="k = 2", rate="k * S * log(1 + beta * I / k)"), "beta * N / gamma"),
    "guarded rate": (sir(rate="if I > 0 then beta * S * I / N else 0"), "beta / gamma"),
    "power of 1": (sir(parameters="p = 1", rate="beta * S * I^p / N"), "beta / gamma"),
    "second-order incidence": (sir(rate="beta * S * I^2 / N"), "0"),
    "limited treatment": (sir("I -> R @ min(r * I, beds)", parameters="r = 0.2; beds = 10"), "beta / (gamma + r)"),
    "a count of cases": (
        spec(
            "S, I, C",
            "I",
            "beta = 0.3; gamma = 0.1",
            "S -> I + C @ beta * S * I",
            "I -> S @ gamma * I",
            "init S = 9, I = 1, C = 1",
        ),
        "10 * beta / gamma",
    ),
    "a count of deaths": (
        spec(
            "S, I, D", "I", f"beta = 0.3; {OPEN}", "-> S @ Lambda", "S -> I @ beta * S * I", "S, I -> D @ mu per capita"
        ),
        "beta * Lambda / mu^2",
    ),
    "logistic hosts": (
        sir("-> S @ r * S * (1 - N / K)", rate=MASS, **LOGISTIC),
        "beta * K / gamma",
    ),
    "Ricker births": (
        sir(
            "-> S @ r * N * exp(-N / K)",
            "S, I, R -> @ mu per capita",
            parameters="r = 0.05; K = 500; mu = 0.01",
            rate=MASS,
        ),
        "beta * K * log(r / mu) / (gamma + mu)",
    ),
    "infected births": (
        sir(
            "-> S @ mu * (N - q * I)",
            "-> I @ q * mu * I",
            "S, I, R -> @ mu per capita",
            parameters="mu = 0.01; q = 0.3",
        ),
        "(beta + q * mu) / (gamma + mu)",
    ),
    "asymptomatic branch": (
        spec(
            "S, E, A, I",
            "E, A, I",
            "beta = 0.3; k = 0.5; p = 0.4 in [0, 1]; sigma = 0.2; g = 0.2; gamma = 0.1",
            "S -> E @ beta * S * (I + k * A)",
            "E -> A @ p * sigma * E",
            "E -> I @ (1 - p) * sigma * E",
            "A -> @ g * A",
            "I -> @ gamma * I",
            "init S = 1",
        ),
        "beta * (p * k / g + (1 - p) / gamma)",
    ),
    "split at infection": (
        spec(
            "S, A, I",
            "A, I",
            "beta = 0.3; k = 0.5; p = 0.4 in [0, 1]; g = 0.2; gamma = 0.1",
            "let force = beta * (I + k * A)",
            "S -> A @ p * force * S",
            "S -> I @ (1 - p) * force * S",
            "A -> @ g * A",
            "I -> @ gamma * I",
            "init S = 1",
        ),
        "beta * (p * k / g + (1 - p) / gamma)",
    ),
    # The treatment model of van den Driessche and Watmough.
    "tuberculosis with failed treatment": (
        spec(
            "S, E, I, T",
            "E, I",
            "b = 10; d = 0.02; beta = 8; beta2 = 4; nu = 0.1; r1 = 1; r2 = 2; p = 0.3 in [0, 1]",
            "let N = S + E + I + T",
            "-> S @ b",
            "S -> E @ beta * S * I / N",
            "T -> E @ beta2 * T * I / N",
            "E -> I @ nu * E",
            "E -> T @ r1 * E",
            "I -> E @ p * r2 * I",
            "I -> T @ (1 - p) * r2 * I",
            "S, E, I, T -> @ d per capita",
        ),
        "beta * nu / ((d + nu + r1) * (d + r2) - nu * p * r2)",
    ),
    "relapse": (
        sir(*BIRTHS, "R -> I @ rho * R", parameters=f"{OPEN}; rho = 0.05").replace("infected I", "infected I, R"),
        "beta * (mu + rho) / (mu * (mu + gamma + rho))",
    ),
    "two strains with superinfection": (
        spec(
            "S, I1, I2",
            "I1, I2",
            "b = 0.02; beta1 = 0.3; beta2 = 0.5; g1 = 0.1; g2 = 0.3; nu = 0.4",
            "-> S @ b",
            "S -> I1 @ beta1 * S * I1",
            "S -> I2 @ beta2 * S * I2",
            "I2 -> I1 @ nu * I1 * I2",
            "I1 -> S @ g1 * I1",
            "I2 -> S @ g2 * I2",
            "S, I1, I2 -> @ b per capita",
        ),
        "max(beta1 / (b + g1), beta2 / (b + g2))",
    ),
    "second infections": (
        spec(
            "S, I, R, J, Q",
            "I, J",
            "beta = 0.3; gamma = 0.1; phi = 2",
            "let N = S + I + R + J + Q",
            "S -> I @ beta * S * (I + J) / N",
            "I -> R @ gamma * I",
            "R -> J @ phi * beta * R * (I + J) / N",
            "J -> Q @ gamma * J",
            "init S = 500, R = 300, J = 1, Q = 100",
        ),
        "beta / gamma",
    ),
    "reservoir, shedding counted": (
        spec(
            "S, I, W",
            "I, W",
            "beta = 0.3; gamma = 0.1; xi = 10; delta = 0.3; K = 1e6; P = 1e4",
            "S -> I @ beta * S * W / (K + W)",
            "I -> @ gamma * I",
            "I -> I + W @ xi * I",
            "W -> @ delta * W",
            "init S = P - 1, I = 1, W = 500",
        ),
        "sqrt(beta * P * xi / (K * gamma * delta))",
    ),
    "reservoir, infections only": (
        spec(
            "S, I, W",
            "I, W",
            "b = 0.2; beta = 0.3; gamma = 0.1; xi = 10; delta = 0.3",
            "infection: S -> I @ S * (b * I + beta * W)",
            "I -> @ gamma * I",
            "I -> I + W @ xi * I",
            "W -> @ delta * W",
            "reproduction R0 of I, W by infection",
            "init S = 1",
        ),
        "(b + beta * xi / delta) / gamma",
    ),
    "virus within a host": (
        spec(
            "T, I, V",
            "I, V",
            "s = 1e4; d = 0.01; k = 2e-8; delta = 1; p = 3000; c = 23",
            "-> T @ s",
            "T -> @ d * T",
            "entry: T + V -> I @ k * T * V",
            "I -> @ delta * I",
            "-> V @ p * I",
            "V -> @ c * V",
            "reproduction R0 of I, V by entry",
        ),
        "p * k * s / (delta * (c * d + k * s))",
    ),
    "logistic vectors": (
        vector("-> U @ r * (U + Z) * (1 - (U + Z) / K)", **LOGISTIC),
        "a * sqrt(K * (r - mu) / (r * H * gamma * mu))",
    ),
    "logistic vectors from none": (
        vector("-> U @ r * (U + Z) * max(0, 1 - (U + Z) / K)", **LOGISTIC, init="S = H"),
        "a * sqrt(K * (r - mu) / (r * H * gamma * mu))",
    ),
    "vectors die out": (vector("-> U @ r * (U + Z) * (1 - (U + Z) / K)", parameters="r = 0.09; K = 5000"), "0"),
    "vectors just fail": (vector("-> U @ r * (U + Z) * (1 - (U + Z) / K)", parameters="r = 0.1; K = 5000"), "0"),
    "crowded larvae": (
        vector(
            "-> L @ f * (U + Z)",
            "L -> U @ e * L",
            "L -> @ c * L^2",
            compartments="L",
            parameters="f = 5; e = 0.1; c = 0.001",
        ),
        "a * sqrt(e^2 * (f - mu) / (c * mu^2 * H * gamma * mu))",
    ),
    "two vectors": (
        vector(
            "-> U @ A",
            "-> X @ B",
            "X -> Y @ b * X * I / H",
            "S -> I @ b * S * Y / H",
            "X, Y -> @ nu per capita",
            compartments="X, Y",
            parameters="A = 100; B = 50; b = 0.2; nu = 0.2",
        ).replace("infected I, Z", "infected I, Z, Y"),
        "sqrt((a^2 * A / mu^2 + b^2 * B / nu^2) / (H * gamma))",
    ),
    "a cycle of three hosts": (
        spec(
            "A, B, C",
            "A, B, C",
            "p = 2; q = 3; r = 4; g = 1.5; h = 1",
            "-> B @ p * A",
            "-> C @ q * B",
            "-> A @ r * C",
            "A, B -> @ g per capita",
            "C -> @ h * C",
        ),
        "(p * q * r / (g^2 * h))^(1/3)",
    ),
    "Erlang stages, closed": (sir(parameters="D = 7").replace("@ gamma * I", "after D in 5 stages"), "beta * D"),
    "Erlang stages, open": (
        sir(*BIRTHS, parameters=f"{OPEN}; D = 7").replace("@ gamma * I", "after D in 6 stages"),
        "beta * (1 - (6 / (6 + mu * D))^6) / mu",
    ),
    "two groups": (
        groups(),
        "beta * (C__x__x + C__y__y + sqrt((C__x__x - C__y__y)^2 + 4 * C__x__y * C__y__x)) / (2 * gamma)",
    ),
    "an empty group": (groups(init="[100, 0]"), "beta * C__x__x / gamma"),
    "proportionate mixing": (
        groups(parameters="c[g] = [1, 2, 5]", force="c[a] * c[b] * I[b]", labels="x, y, z"),
        "beta * (c__x^2 * N__x + c__y^2 * N__y + c__z^2 * N__z) / gamma",
    ),
    "groups that do not mix": (
        groups(parameters="C[g, g] = [[3, 0, 0], [0, 5, 0], [0, 0, 4]]", labels="x, y, z"),
        "max(beta * C__x__x / gamma, beta * C__y__y / gamma, beta * C__z__z / gamma)",
    ),
}
