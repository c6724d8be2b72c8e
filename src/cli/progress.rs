//! Progress bars, on standard error. They show only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// With a total of 0, it only counts. It clears itself when dropped.
pub fn bar(total: u64, label: &str) -> ProgressBar {
    let template = if total == 0 {
        "{prefix} {human_pos} ({elapsed})"
    } else {
        "{prefix} {wide_bar} {percent}% ({elapsed})"
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(total)
        .with_style(style)
        .with_prefix(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
