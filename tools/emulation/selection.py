"""The tests whose outcome can depend on the platform, and why a platform leaves some of them out."""

GROUPS = {
    "vector kernels against numpy": [
        "objectives/sparse/test_products.py",
        "losses/test_losses.py::test_flat_losses_follow_their_definitions",
        "losses/test_losses.py::test_chain_equals_listing_every_path",
    ],
    "more kernels against numpy": [
        "ingest/features/test_hashing.py",
        "losses/test_losses.py::test_tree_equals_listing_every_leaf",
        "objectives/sparse/test_scan.py",
        "solvers/dual/test_chain.py::test_residuals_match_every_path",
        "prediction/test_decoding.py::test_chain_agrees_with_listing_every_path",
    ],
    "locks, open and mapped files, and memory readings": [
        "platforms/test_files.py",
        "platforms/test_branches.py",
        "ingest/base/test_system.py",
    ],
    "commands, and paths and labels outside ASCII": ["platforms/test_commands.py", "cli/test_frame.py"],
    "kills, appends, sleep and full disks": [
        "platforms/test_laptop.py",
        "training/test_interruptions.py",
        "ingest/pipeline/test_append.py",
        "ingest/store/test_faults.py",
        "training/test_recipes.py::test_the_nightly_recipe_over_a_bad_week",
    ],
    "spilling and workers": [
        "objectives/sparse/test_out_of_core.py::test_threads_and_spilling_leave_the_model_as_it_is",
        "objectives/by_row/test_dual.py::test_threads_and_spilling_do_not_change_the_model",
        "ingest/pipeline/test_workers.py::test_the_command_with_real_workers",
        "cluster/test_commands.py::test_local_workers_count_in_the_peak",
        "cluster/test_tasks.py::test_a_task_is_run_again_when_its_worker_is_lost",
    ],
}
LEFT_OUT: dict[str, dict[str, str]] = {}
