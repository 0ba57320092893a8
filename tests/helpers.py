def chi2(t):
    return (t - 1) ** 2 / 2
