//! Hands a fuzz target to libFuzzer, in the instrumented build that `tests/fuzz/run` makes.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::path::Path;

type Target = Box<dyn FnMut(&[u8]) -> bool>;

thread_local! {
    /// The target is kept here, because libFuzzer's callback has no argument that could carry it.
    static TARGET: RefCell<Option<Target>> = const { RefCell::new(None) };
}

#[allow(unsafe_code)]
unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        arguments: *mut *const *const c_char,
        callback: unsafe extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

#[allow(unsafe_code)]
unsafe extern "C" fn try_input(bytes: *const u8, len: usize) -> c_int {
    // SAFETY: libFuzzer passes a copy of the input that is never null, and frees it after the call.
    let input = unsafe { std::slice::from_raw_parts(bytes, len) };
    TARGET.with_borrow_mut(|target| target.as_mut().map(|target| target(input)));
    0
}

/// Fuzzes `target` in the folder `FUZZ_CORPUS` for `FUZZ_SECONDS`, and then ends the process.
#[allow(unsafe_code)]
pub(crate) fn run(samples: &[Vec<u8>], max_input_bytes: usize, target: Target) {
    let setting = |name| std::env::var(name).expect("tests/fuzz/run sets it");
    let corpus = setting("FUZZ_CORPUS");
    for (number, sample) in samples.iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("sample-{number}")), sample).unwrap();
    }
    let arguments = [
        "fuzz".to_owned(),
        format!("-max_total_time={}", setting("FUZZ_SECONDS")),
        format!("-max_len={max_input_bytes}"),
        format!("-artifact_prefix={corpus}-"),
        "-timeout=20".to_owned(),
        "-rss_limit_mb=1024".to_owned(),
        corpus,
    ]
    .map(|argument| CString::new(argument).unwrap());
    let pointers = arguments.each_ref().map(|argument| argument.as_ptr());
    TARGET.set(Some(target));
    // Every panic aborts, because libFuzzer saves the input on an abort, and a panic on another
    // thread might otherwise go unnoticed.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    // SAFETY: the count is that of the pointers, which are to C strings that outlive the call.
    // libFuzzer only reads them, and calls back on this thread.
    unsafe {
        LLVMFuzzerRunDriver(&mut (pointers.len() as c_int), &mut pointers.as_ptr(), try_input)
    };
}
