//! Why a request failed, in words that hold no secret, and whether to try it again.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::address::{is_region, is_word};

/// Codes that ask for fewer requests, whatever their status.
const THROTTLING: [&str; 10] = [
    "BandwidthLimitExceeded",
    "KMS.ThrottlingException",
    "RequestLimitExceeded",
    "RequestThrottled",
    "SlowDown",
    "SlowDownRead",
    "SlowDownWrite",
    "Throttling",
    "ThrottlingException",
    "TooManyRequests",
];
/// Codes for a request that was cut short, garbled or ill-timed, and may succeed if it is sent again.
const TRANSIENT: [&str; 9] = [
    "BadDigest",
    "ClientDisconnect",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "PriorRequestNotComplete",
    "RequestError",
    "RequestTimeout",
    "XAmzContentSHA256Mismatch",
];

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Fault {
    pub kind: ErrorKind,
    pub cause: Cause,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// Trying again would change nothing.
    Lasting,
    /// The connection could not be made, or broke.
    Link,
    /// The server is overloaded or failing, or its answer made no sense.
    Server,
    /// The server asks for fewer requests, or for fewer writes to one key.
    Throttle,
    /// Nothing moved for the whole time limit.
    Silence,
    /// The condition of a write did not hold.
    Condition,
    /// The range asked for begins past the file's end.
    Range,
}

impl Fault {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            cause: Cause::Lasting,
            message: message.into(),
        }
    }

    fn caused_by(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub fn silence(timeout: Duration) -> Self {
        let message = format!("the server did not answer for {timeout:?}");
        Self::new(ErrorKind::TimedOut, message).caused_by(Cause::Silence)
    }

    pub fn nonsense(what: impl std::fmt::Display) -> Self {
        let message = format!("the server's answer makes no sense: {what}");
        Self::new(ErrorKind::ConnectionAborted, message).caused_by(Cause::Server)
    }

    /// `flaw` completes "the server". The kind says that the node is of no use, not that it is damaged.
    pub fn lacking(flaw: &str) -> Self {
        Self::new(ErrorKind::ConnectionAborted, format!("the server {flaw}"))
    }

    /// A read that the server refuses for a reason of its own says nothing about the file.
    pub fn of_read(mut self) -> Self {
        if matches!(
            self.kind,
            ErrorKind::Other | ErrorKind::StorageFull | ErrorKind::Unsupported
        ) {
            self.kind = ErrorKind::ConnectionAborted;
        }
        self
    }

    /// The transport turns every failure into a `Fault`, so an error without one among its causes is
    /// about a success that could not be parsed.
    pub fn within(error: &(dyn Error + 'static)) -> Self {
        let ours = chain(error).find_map(|error| error.downcast_ref::<Self>());
        match ours {
            Some(fault) => fault.clone(),
            None => Self::nonsense(innermost(error)),
        }
    }

    pub fn of_link(error: &reqwest::Error) -> Self {
        if !error.is_connect() {
            return Self::broken(error);
        }
        let message = format!("cannot connect: {}", innermost(error));
        Self::new(ErrorKind::NotConnected, message).caused_by(Cause::Link)
    }

    pub fn broken(error: &(dyn Error + 'static)) -> Self {
        let message = format!("the connection broke: {}", innermost(error));
        Self::new(ErrorKind::ConnectionReset, message).caused_by(Cause::Link)
    }

    /// Of the `body` only the error code is kept: the rest may quote the key and the session token.
    pub fn of_answer(status: u16, body: &str, region: Option<&str>) -> Self {
        use ErrorKind::*;
        let code = error_code(body);
        let said = match code {
            Some(code) => format!("HTTP {status}, {code}"),
            None => format!("HTTP {status}"),
        };
        let fault = |kind, what: &str| Self::new(kind, format!("{what} ({said})"));
        let code = code.unwrap_or_default();
        // Quotas come with the status of a refused key, and on B2 with its code too.
        let is_full = code.ends_with("QuotaExceeded")
            || code.ends_with("StorageFull")
            || (status == 403 && body.contains("storage cap exceeded"));
        match (status, code) {
            _ if is_full || status == 507 => fault(
                StorageFull,
                "the bucket is full; make room or raise its quota",
            ),
            (404, "NoSuchKey") => fault(NotFound, "no such file"),
            (_, "NoSuchBucket") => fault(
                NotConnected,
                "the bucket does not exist; create it or correct the location",
            ),
            (_, "RequestTimeTooSkewed") => fault(
                PermissionDenied,
                "the server refuses this machine's time; set its clock",
            ),
            (301 | 307, _) | (_, "AuthorizationHeaderMalformed") => {
                let region = region.filter(|region| is_region(region)).unwrap_or("...");
                let what = format!("the bucket is elsewhere; give its location region={region}");
                fault(NotConnected, &what)
            }
            // These have the status of a refused key, and say nothing of the key or of damage.
            (403, _) if body.contains("cap exceeded") => fault(
                ConnectionAborted,
                "the account's cap on downloads or requests is used up; raise it or wait",
            ),
            (_, "InvalidObjectState") => fault(
                ConnectionAborted,
                "the file is archived; restore it, and keep the node out of archive storage",
            ),
            _ if status == 429 || THROTTLING.contains(&code) => {
                fault(ConnectionAborted, "the server keeps failing").caused_by(Cause::Throttle)
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => fault(
                PermissionDenied,
                "the server refuses the credentials; check them and what they allow",
            ),
            (304 | 412, _) | (409, "ConditionalRequestConflict") => {
                fault(Other, "another writer came first").caused_by(Cause::Condition)
            }
            (416, _) => fault(UnexpectedEof, "the file is too short").caused_by(Cause::Range),
            (501, _) | (_, "NotImplemented") => fault(Unsupported, "the server lacks a feature"),
            _ if matches!(status, 408 | 499..) || TRANSIENT.contains(&code) => {
                fault(ConnectionAborted, "the server keeps failing").caused_by(Cause::Server)
            }
            (_, "") => fault(NotConnected, "the endpoint does not answer as S3 does"),
            _ => fault(ConnectionAborted, "the server refuses the request"),
        }
    }
}

/// The `<Code>` in the body of a refusal, if it is a plain word that is safe to show.
fn error_code(body: &str) -> Option<&str> {
    let (_, rest) = body.split_once("<Code>")?;
    let (code, _) = rest.split_once('<')?;
    is_word(code, 48, ".").then_some(code)
}

fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The outer errors add only URLs and the names of layers.
fn innermost(error: &(dyn Error + 'static)) -> String {
    let text = chain(error).last().unwrap_or(error).to_string();
    text.chars().filter(|c| !c.is_control()).take(200).collect()
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        Self::within(&error)
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::new(fault.kind, fault.message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_absent_key_is_not_found() {
        let kind = |status, body| Fault::of_answer(status, body, None).kind;
        assert_eq!(kind(404, "<Code>NoSuchKey</Code>"), ErrorKind::NotFound);
        for body in ["<Code>NoSuchBucket</Code>", "<h1>Not Found</h1>", ""] {
            assert_eq!(kind(404, body), ErrorKind::NotConnected);
        }
    }

    #[test]
    fn a_quota_is_not_a_refused_key() {
        for (status, body) in [
            (403, "<Code>QuotaExceeded</Code>"),
            (400, "<Code>XMinioAdminBucketQuotaExceeded</Code>"),
            (
                403,
                "<Code>AccessDenied</Code><Message>storage cap exceeded",
            ),
            (507, ""),
        ] {
            let fault = Fault::of_answer(status, body, None);
            assert_eq!(fault.kind, ErrorKind::StorageFull, "{body}");
        }
        let refused = Fault::of_answer(403, "<Code>AccessDenied</Code>", None);
        assert_eq!(refused.kind, ErrorKind::PermissionDenied);
    }

    #[test]
    fn a_download_cap_and_an_archived_file_are_named_and_are_no_damage() {
        let cap = "<Code>AccessDenied</Code><Message>Cannot download file, download bandwidth or \
                   transaction (Class B) cap exceeded.";
        for (body, cause) in [
            (cap, "cap on downloads"),
            ("<Code>InvalidObjectState</Code>", "archived"),
        ] {
            let fault = Fault::of_answer(403, body, None);
            assert!(fault.message.contains(cause), "{fault}");
            assert_eq!(fault.cause, Cause::Lasting);
            assert!(crate::node::is_lost_link(&fault.into()));
        }
    }

    #[test]
    fn a_refusal_repeats_only_its_code() {
        let body = "<Error><Code>InvalidToken</Code><Token-0>Hunter2</Token-0></Error>";
        let message = Fault::of_answer(400, body, None).to_string();
        assert!(message.contains("InvalidToken") && !message.contains("Hunter2"));
    }

    #[test]
    fn a_redirect_names_the_right_region() {
        let message = Fault::of_answer(301, "", Some("eu-west-1")).to_string();
        assert!(message.contains("region=eu-west-1"), "{message}");
    }
}
