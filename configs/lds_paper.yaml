# The toy study of Hou et al. 2025 on simulated data: Tables 1 and 2, and Figure 2.
# It needs the "paper" extra. The paper's own matrices are given with --data:
#
#   dicali compare lds --config configs/lds_paper.yaml --data lds_paper_matrices.npz
study: paper
sizes: [100, 1000]
repeats: 200  # the paper has 1,000
trials: 15
