//! Work with a stack of its own, which can be suspended from any depth.

use std::cell::{Cell, RefCell};

use corosensei::stack::DefaultStack;
use corosensei::{CoroutineResult, Yielder};
use scoped_tls::scoped_thread_local;

const STACK_BYTES: usize = 2 << 20;

// A node must be `Send`, so it cannot carry the yielder itself.
scoped_thread_local!(static YIELDER: Yielder<(), ()>);
thread_local! {
    /// Whether a coroutine is running. Only then is `YIELDER` to be read.
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
    /// Mapping a stack costs more than a short operation does.
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// `None` once it has finished.
pub struct Coroutine(Option<corosensei::Coroutine<(), (), ()>>);

impl Coroutine {
    pub fn new(work: impl FnOnce() + 'static) -> Self {
        let spare = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = spare.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).unwrap());
        let body = |yielder: &Yielder<(), ()>, ()| YIELDER.set(yielder, work);
        Self(Some(corosensei::Coroutine::with_stack(stack, body)))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_none()
    }

    /// Runs it until it calls [`suspend`] or finishes.
    pub fn resume(&mut self) {
        let _inside = Inside::enter();
        let ends = |inner: &mut corosensei::Coroutine<(), (), ()>| {
            matches!(inner.resume(()), CoroutineResult::Return(()))
        };
        if let Some(finished) = self.0.take_if(ends) {
            SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(finished.into_stack()));
        }
    }
}

/// Keeps `IS_INSIDE` true until it is dropped, also by a panic.
struct Inside;

impl Inside {
    fn enter() -> Self {
        IS_INSIDE.set(true);
        Self
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        IS_INSIDE.set(false);
    }
}

/// Suspends the coroutine that calls it. Outside of one it does nothing.
pub fn suspend() {
    if IS_INSIDE.get() && !std::thread::panicking() {
        // Other coroutines change `YIELDER` meanwhile. Leaving the inner scope puts this one's back.
        YIELDER.with(|yielder| YIELDER.set(yielder, || yielder.suspend(())));
    }
}
