//! Gives freed memory back to the system after clients and streams have left. glibc would keep it, and the
//! node would look as full as at its peak.

use std::{sync::Arc, time::Duration};

use weir_core::{context::NodeContext, task::Alive};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// Roughly what a task holds beside the memory budget.
const TASK_BYTES: usize = 16 << 10;
/// Less than this is not worth walking the heap for.
const LEAST_DROP: usize = 256 << 10;

pub async fn shrink_after_crowds(node: Arc<NodeContext>) {
    let mut peak = 0;
    let mut is_due = false;
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let held = Alive::count() * TASK_BYTES + node.budget().used();
        let was_due = is_due;
        is_due = held <= peak / 2 && peak - held >= LEAST_DROP;
        // Once more on the next turn, for the last of the crowd.
        if is_due || was_due {
            let keys = node.keys.load_full();
            let shrink = move || {
                // The tokens of clients that have left lie all over the heap, and each would keep its pages.
                keys.forget_verified();
                trim();
            };
            drop(tokio::task::spawn_blocking(shrink).await);
        }
        peak = if is_due { held } else { peak.max(held) };
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "no safe crate wraps this call; docs/performance.md has the gain")]
fn trim() {
    // SAFETY: this is glibc's signature. The function takes no pointer, and locks each arena as it goes.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    }
    malloc_trim(0);
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn trim() {}
