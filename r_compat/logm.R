# Both methods of expm::logm on a stack, with the evidence by which they and our logarithms are judged.
function(A, ours) {
  each <- function(task, type) array(vapply(seq_len(dim(A)[1]), task, type))
  judge <- function(logs) list(
    logs = logs,
    residual = each(function(k) log_residual(slice(logs, k), slice(A, k)), 0),
    principal = each(function(k) is_principal(slice(logs, k)), TRUE)
  )
  list(
    exists = each(function(k) has_logarithm(slice(A, k)), TRUE),
    condition = each(function(k) 1 / rcond(slice(A, k)), 0),
    ours = judge(ours),
    Higham08 = judge(over_stack(A, try_logm, "Higham08")),
    Eigen = judge(over_stack(A, try_logm, "Eigen"))
  )
}
