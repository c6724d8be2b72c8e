//! Makes the threads for slow figures give way to those for events. Under full load they keep about a tenth of a core.

/// On Linux this affects only the calling thread, and those that it starts. Elsewhere it would affect the whole process.
pub fn lower() {
    if cfg!(target_os = "linux") {
        rustix::process::nice(10).ok();
    }
}

/// The same for the threads on which those figures are simulated.
pub fn lower_for_solvers() {
    rayon::ThreadPoolBuilder::new().start_handler(|_| lower()).build_global().ok();
}
