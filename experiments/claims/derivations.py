"""The adjoint system 47 and the characterisation 50 of Otoo et al., with our assumed weights."""

OTOO_COSTATES = {
    "S": "-0.1 + lambda_S*((1 - u1)*(beta1*I + beta2*T) + mu2 + sigma1)"
    " - lambda_E*(1 - u1)*(beta1*I + beta2*T) - lambda_V*sigma1",
    "E": "-1 + lambda_E*(mu2 + alpha) - lambda_I*alpha",
    "I": "-1 + (lambda_S - lambda_E)*(mu1*p2 + (1 - u1)*beta1*S) + lambda_I*(lam + mu2)"
    " - lambda_T*(1 - p1)*lam - lambda_R*p1*lam",
    "T": "-1 + (lambda_S - lambda_E)*(1 - u1)*beta2*S + lambda_T*(sigma4 + mu2) - lambda_R*sigma4",
    "V": "-lambda_S*eta + lambda_V*(eta + sigma2 + mu2) - lambda_R*sigma2",
    "R": "-lambda_S*sigma3 + lambda_R*(sigma3 + mu2)",
}
OTOO_LAWS = {
    "u1": "(lambda_E - lambda_S)*(beta1*I + beta2*T)*S/10",
    "sigma1": "(lambda_S - lambda_V)*S/10",
    "sigma4": "(lambda_T - lambda_R)*T/10",
}
