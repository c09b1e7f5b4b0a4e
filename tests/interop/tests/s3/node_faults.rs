//! Requests to one bucket that fail, or only seem to.

use lrrc_interop::server::{Action, Seen};

use crate::{Bucket, MIB};

fn is_completion(seen: &Seen) -> bool {
    seen.line.starts_with("POST") && seen.line.contains("uploadId")
}

#[test]
fn an_upload_whose_completion_lost_its_answer_is_done() {
    let bucket = Bucket::new();
    let _lock = bucket.node.lock().unwrap();
    let mut completed = std::collections::HashSet::new();
    bucket.server.set_rule(move |seen| {
        if !is_completion(seen) {
            Action::Serve
        } else if completed.insert(seen.line.clone()) {
            Action::LoseAnswer
        } else {
            Action::Refuse(404, "NoSuchUpload")
        }
    });
    bucket.write("ab", &vec![1; 11 * MIB]).unwrap();
    bucket.node.try_out().unwrap();
}

#[test]
fn an_older_file_of_the_same_size_does_not_pass_for_an_upload() {
    let bucket = Bucket::new();
    let _lock = bucket.node.lock().unwrap();
    bucket.write("ab", &vec![1; 11 * MIB]).unwrap();
    bucket.server.set_rule(|seen| {
        if is_completion(seen) {
            return Action::Refuse(404, "NoSuchUpload");
        }
        Action::Serve
    });
    let error = bucket.write("ab", &vec![2; 11 * MIB]).unwrap_err();
    assert!(error.to_string().contains("NoSuchUpload"), "{error}");
}

#[test]
fn the_errors_that_providers_call_passing_are_retried_and_others_are_not() {
    let bucket = Bucket::new();
    let _lock = bucket.node.lock().unwrap();
    for (status, code, is_passing) in [
        (400, "BadDigest", true),
        (400, "ClientDisconnect", true),
        (400, "IncompleteBody", true),
        (400, "KMS.ThrottlingException", true),
        (400, "RequestTimeout", true),
        (403, "RequestThrottled", true),
        (409, "OperationAborted", true),
        (499, "ClientClosedRequest", true),
        (400, "InvalidArgument", false),
        (403, "AccessDenied", false),
    ] {
        let mut refusal = Some(Action::Refuse(status, code));
        bucket.server.set_rule(move |seen| {
            let refusal = refusal.take_if(|_| seen.line.contains("/objects/"));
            refusal.unwrap_or(Action::Serve)
        });
        assert_eq!(bucket.write("ab", b"x").is_ok(), is_passing, "{code}");
    }
}
