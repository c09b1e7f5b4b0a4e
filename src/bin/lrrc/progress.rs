//! The progress bar.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use lrrc::Progress;

use crate::text;

/// Work that is over sooner shows no bar at all.
const REDRAW: Duration = Duration::from_millis(100);

/// A line on the terminal that appears while work goes on. Any message clears it.
pub struct Bar(Option<Mutex<State>>);

struct State {
    shown: Option<ProgressBar>,
    began: Instant,
    drawn: Instant,
    total: u64,
}

impl Bar {
    pub fn new(visible: bool) -> Self {
        let state = State {
            shown: None,
            began: Instant::now(),
            drawn: Instant::now(),
            total: 0,
        };
        Self(visible.then(|| state.into()))
    }

    pub fn update(&self, verb: &str, Progress { done, total, .. }: Progress) {
        let Some(Ok(mut state)) = self.0.as_ref().map(Mutex::try_lock) else {
            return;
        };
        let earlier_total = if state.total == 0 { total } else { state.total };
        if state.drawn.elapsed() < REDRAW {
            state.total = earlier_total;
            return;
        }
        state.drawn = Instant::now();
        state.total = total;
        let elapsed = state.began.elapsed();
        let rate = text::rate(done, elapsed);
        // While more work keeps turning up, a share of the total would mislead.
        let is_total_known = total == earlier_total && done < total;
        let (template, figures) = if is_total_known {
            let figures = format!(
                "{:>10} of {}  {rate} {:>9}",
                text::bytes(done),
                text::bytes(total),
                text::time_left(done, total, elapsed).unwrap_or_default()
            );
            ("{prefix} [{wide_bar}] {msg}", figures)
        } else if done == 0 {
            ("{prefix} {spinner}", String::new())
        } else {
            let figures = format!("{}  {rate}", text::bytes(done));
            ("{prefix} {spinner} {msg}", figures)
        };
        let style = ProgressStyle::with_template(template);
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = state.shown.get_or_insert_with(ProgressBar::no_length);
        bar.set_style(style.progress_chars("=> ").tick_chars(r"|/-\ "));
        bar.set_prefix(verb.to_owned());
        bar.set_message(figures);
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    }

    pub fn clear(&self) {
        let state = self.0.as_ref().and_then(|state| state.lock().ok());
        if let Some(bar) = state.and_then(|mut state| state.shown.take()) {
            bar.finish_and_clear();
        }
    }
}
