"""The tests whose outcome can depend on the platform, and why a platform leaves some of them out."""

_VECTORS, _KERNELS = "products and flat losses against numpy", "the other kernels against numpy"
_FILES, _COMMANDS = "locks, open and mapped files, and memory readings", "commands, and names outside ASCII"
_KILLS, _WORKERS = "kills, sleep and spilling", "workers"
_JOBS, _SLOW = "the README's example and the nightly recipe", "faults at every step, and more solvers"

GROUPS = {
    _VECTORS: [
        "methods/prox_qn/test_products.py",
        "losses/test_losses.py::test_flat_losses_follow_their_definitions",
    ],
    _KERNELS: [
        "ingest/features/test_hashing.py",
        "losses/test_losses.py::test_chain_equals_listing_every_path",
        "losses/test_losses.py::test_tree_equals_listing_every_leaf",
        "losses/test_losses.py::test_scores_on_some_label_pairs_equal_listing_every_path",
        "methods/prox_qn/test_scan.py",
        "methods/prox_qn/sampled/test_passes.py::test_the_loss_and_gradient_are_exact",
    ],
    _FILES: ["platforms/test_files.py", "platforms/test_branches.py", "ingest/base/test_system.py"],
    _COMMANDS: ["platforms/test_commands.py", "cli/test_frame.py"],
    _KILLS: [
        "platforms/test_laptop.py",
        "training/test_interruptions.py::test_the_same_command_resumes_after_a_signal",
        "training/test_interruptions.py::test_kills_at_random_moments",
        "training/test_interruptions.py::test_a_second_writer_exits_75_and_disturbs_nothing",
        "training/test_interruptions.py::test_prediction_keeps_its_model_while_a_new_one_lands",
        "ingest/pipeline/test_append.py::test_a_reader_keeps_its_view_and_its_files_go_after_it",
        "ingest/pipeline/test_append.py::test_a_file_rewritten_with_its_old_size_and_time_is_new",
        "methods/prox_qn/test_out_of_core.py::test_threads_and_spilling_leave_the_model_as_it_is",
    ],
    _WORKERS: [
        "ingest/pipeline/test_workers.py::test_the_command_with_real_workers",
        "execution/dask/test_commands.py::test_local_workers_count_in_the_peak",
    ],
    _JOBS: ["platforms/test_readme.py", "training/test_recipes.py::test_the_nightly_recipe_over_a_bad_week"],
    _SLOW: [
        "ingest/store/test_faults.py",
        "ingest/pipeline/test_append.py",
        "training/test_interruptions.py",
        "methods/dual_cd/test_dual.py::test_threads_and_spilling_do_not_change_the_model",
        "methods/prox_newton/test_prox_newton.py",
        "methods/dual_chain/test_chain.py::test_residuals_match_every_path",
    ],
}

_LINUX = "Its system calls are Linux's, which the usual tests cover, and qemu takes ten times as long."
_COMPILING = "Compiling them takes minutes under qemu."
_LONG = "They take longer than all the rest together."
LEFT_OUT = {
    "windows": {_SLOW: _LONG},
    "arm": dict.fromkeys((_KERNELS, _COMMANDS, _KILLS, _WORKERS, _JOBS), _COMPILING) | {_SLOW: _LONG},
    "plain-x86": dict.fromkeys((_FILES, _COMMANDS, _KILLS, _WORKERS, _JOBS), _LINUX) | {_SLOW: _LONG},
    "newest-python": {_JOBS: "They use nothing of Python's that the other groups don't.", _SLOW: _LONG},
}
