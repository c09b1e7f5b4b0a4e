//! Errors as codes with a message. No panic gets past [`guard`].

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use lrrc_code::CodeError;

/// `lrrc_status`.
#[derive(Clone, Copy)]
#[repr(C)]
pub enum Status {
    Ok = 0,
    Invalid = 1,
    ShortBuffer = 2,
    TooFew = 3,
    Damaged = 4,
    Mismatched = 5,
    Internal = 6,
}

pub struct Failure {
    status: Status,
    message: String,
}

pub type Result<T> = std::result::Result<T, Failure>;

thread_local! {
    static LAST_MESSAGE: RefCell<CString> = RefCell::default();
}

impl Failure {
    pub fn new(status: Status, message: impl Display) -> Self {
        let message = message.to_string();
        Self { status, message }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(Status::Invalid, message)
    }

    pub fn null(argument: &str) -> Self {
        Self::invalid(format!("`{argument}` is NULL"))
    }
}

impl From<CodeError> for Failure {
    fn from(error: CodeError) -> Self {
        use CodeError::*;
        let status = match error {
            TooFewShards { .. } | TooFewNodes { .. } | TooFewPackets { .. } => Status::TooFew,
            Malformed { .. } => Status::Damaged,
            Mismatched { .. } | LayoutMismatch { .. } | StalePlan { .. } => Status::Mismatched,
            _ => Status::Invalid,
        };
        Self::new(status, error)
    }
}

/// Makes `call`, and keeps the message of its error or panic for `lrrc_error_message`.
pub fn guard(call: impl FnOnce() -> Result<()>) -> Status {
    let outcome = catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        let message = format!("a fault in lrrc: {}", text.unwrap_or("a panic"));
        Err(Failure::new(Status::Internal, message))
    });
    let Err(Failure { status, message }) = outcome else {
        return Status::Ok;
    };
    let message = CString::new(message.replace('\0', "")).unwrap_or_default();
    // A thread that is ending has no place for it.
    let _ = LAST_MESSAGE.try_with(|last| last.replace(message));
    status
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_error_message() -> *const c_char {
    let message = LAST_MESSAGE.try_with(|last| last.borrow().as_ptr());
    message.unwrap_or(c"".as_ptr())
}
