//! What the commands say of a store's history.

use std::time::Duration;

use lrrc::Health;

use crate::context::Context;
use crate::exit::Failure;
use crate::text::{self, count};

/// `what is replaced or deleted is kept for 30 days`.
pub fn rule(keep: Duration) -> String {
    if keep.is_zero() {
        return "what is replaced or deleted is not kept".into();
    }
    format!(
        "what is replaced or deleted is kept for {}",
        text::duration(keep)
    )
}

/// The line in which `status` says how much the history holds.
pub fn room(health: &Health) -> Option<String> {
    (health.kept_versions > 0).then(|| {
        let versions = count(health.kept_versions as usize, "kept version");
        format!(
            "history: {versions}, with up to {} of content",
            text::bytes(health.kept_bytes)
        )
    })
}

/// How to get back the room that history takes.
pub fn advice(kept_bytes: u64) -> Option<String> {
    (kept_bytes > 0).then(|| format!(
        "the history holds up to {}, and deleting frees nothing until that expires; \
         `lrrc config STORE --keep 1d` shortens it, and `lrrc rm STORE -r NAME --purge` removes for good",
        text::bytes(kept_bytes)
    ))
}

/// Whether a message tells of a lack of room in a store.
pub fn blames_room(message: &str) -> bool {
    [
        "No space left",
        "no storage space",
        "is full",
        "of room",
        "no room",
        "quota",
    ]
    .iter()
    .any(|sign| message.contains(sign))
}

pub fn advice_for_full_store(context: &Context) -> Option<String> {
    advice(context.last_store()?.settings().ok()?.kept_bytes)
}

pub fn advise_if_full(failure: Failure, context: &Context) -> Failure {
    let lacks_room =
        matches!(failure.kind, "io" | "nodes_unavailable") && blames_room(&failure.message);
    if lacks_room && let Some(advice) = advice_for_full_store(context) {
        return failure.advise(advice);
    }
    failure
}
