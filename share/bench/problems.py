"""The systems and solvers that the tables share."""
from measure import find_matrix, race

# The paper's iterations without and with a failure.
PAPER = {"bcsstk18": (1551, 1550), "s1rmt3m1": (741, 742), "s1rmq4m1": (673, 674), "bcsstk17": (2531, 2669),
         "parabolic_fem": (2554, 2554), "offshore": (1948, 1950), "G3_circuit": (3097, 3097),
         "Emilia_923": (10227, 10229), "Hook_1498": (4703, 4703)}
SMALL = {name: find_matrix(name) for name in list(PAPER)[:4] if find_matrix(name)}
MEDIUM, LARGE = ["-poisson", "58"], ["-poisson", "126"]
PROBLEMS = {**SMALL, "195,112 rows": MEDIUM, "2,000,376 rows": LARGE}
ROLLBACK, RECONSTRUCT = "-ksp_rpipe_recovery rollback", "-ksp_rpipe_recovery reconstruct"
# PETSc's pipecr has only this norm.
FAMILIES = (("rpipecg", "pipecg", ""), ("rpipecr", "pipecr", "-ksp_norm_type preconditioned"),
            ("r2pipecg", "pipecg2", ""))


def iterations(problem: list[str], solver: str = "cg") -> int:
    return race(problem, [solver], 0)[0].iterations
