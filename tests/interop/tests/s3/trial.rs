//! What `init` finds out about a server.

use lrrc::Result;
use lrrc_interop::server::{Action, Seen, Server, one_write_a_second};

use crate::impatient;

/// The notices of making a store with a node on a server that follows `rule`.
fn init(rule: impl FnMut(&Seen) -> Action + Send + 'static) -> Result<String> {
    let (server, directory) = (Server::start(), tempfile::tempdir().unwrap());
    let (bucket, other) = (server.bucket("bucket"), directory.path().join("other"));
    server.set_rule(rule);
    let locations = [&bucket, other.to_str().unwrap()];
    let made = impatient().create(
        directory.path().join("vault"),
        "rs:1+1".parse().ok(),
        &locations,
    );
    let marker = server.node_directory("bucket").join("lrrc-node");
    assert_eq!(marker.exists(), made.is_ok());
    let notices = made?.take_notices().join("\n");
    let files = std::fs::read_dir(server.node_directory("bucket")).unwrap();
    let mut names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    assert!(!names.any(|name| name.starts_with("lrrc-trial")));
    Ok(notices)
}

/// Does `action` with the requests whose lines hold all of `words`.
fn on(words: &'static [&'static str], action: Action) -> impl FnMut(&Seen) -> Action + Send {
    move |seen| match words.iter().all(|word| seen.line.contains(word)) {
        true => action,
        false => Action::Serve,
    }
}

#[test]
fn a_sound_server_gets_no_warning() {
    let limited = init(one_write_a_second(|seen| {
        assert!(!seen.line.starts_with("PUT"))
    }));
    for notices in [
        init(|_| Action::Serve),
        init(|_| Action::RangeAs200),
        limited,
    ] {
        let notices = notices.unwrap();
        assert!(
            !notices.contains("server") && !notices.contains("versions"),
            "{notices}"
        );
    }
}

#[test]
fn a_server_that_lacks_what_a_store_needs_is_refused_and_the_lack_is_named() {
    const EMPTY: &str = "<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>";
    let (denied, absent) = (
        Action::Refuse(403, "AccessDenied"),
        Action::Refuse(501, "NotImplemented"),
    );
    for (words, action, lack) in [
        (&["GET"][..], Action::IgnoreRange, "cannot read a range"),
        (&["uploads"], absent, "cannot write a file in parts"),
        (
            &["list-type"],
            Action::Pretend(EMPTY),
            "does not list a file",
        ),
        (
            &["list-type"],
            Action::LeaveOut("NextContinuationToken"),
            "listing is cut off",
        ),
        (&["DELETE", "trial"], denied, "cannot delete a file"),
        (
            &["DELETE", "trial"],
            Action::Pretend(""),
            "still lists a file",
        ),
    ] {
        let message = init(on(words, action)).unwrap_err().to_string();
        assert!(message.contains(lack), "{message}");
    }
}

#[test]
fn versioning_and_the_lack_of_conditions_are_told() {
    const ENABLED: &str =
        "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    for (words, action, warning) in [
        (
            &["versioning"][..],
            Action::Pretend(ENABLED),
            "lifecycle rule",
        ),
        (
            &["PUT"],
            Action::AddHeader("x-amz-version-id", "7"),
            "lifecycle rule",
        ),
        (&["PUT"], Action::IgnoreCondition, "no conditional writes"),
    ] {
        let notices = init(on(words, action)).unwrap();
        assert!(notices.contains(warning), "{notices}");
    }
}
