//! The last message of a session.

use weir_core::{CloseReason, session::SessionRole, socket::SocketError, stream::Referral};
use weir_protocol::{
    auth::Denied,
    fragments::{ErrorCode, Fault, Message},
    ownership::Ending,
};

/// Players give up for good on `E` and on `CLOSE`, and reconnect after a bare close. So whatever another try could
/// mend gets no message.
pub(super) fn last_message(reason: &CloseReason, role: SessionRole) -> Option<Message> {
    let code = match reason {
        CloseReason::Ended(Ending::Over) => return Some(Message::Close),
        CloseReason::Referred(Referral::Source(epoch)) => return Some(Message::Source(*epoch)),
        CloseReason::Referred(Referral::Relay(node)) => return Some(Message::Redirect(*node)),
        CloseReason::Protocol(_) => return reason.cause::<Fault>().cloned().map(Message::Error),
        CloseReason::Socket(SocketError::OverBudget(_))
        | CloseReason::Write(_)
        | CloseReason::Evicted(_)
        | CloseReason::Denied(Denied::PublishingOff) => ErrorCode::Push,
        CloseReason::Kicked if role == SessionRole::Publisher => ErrorCode::Push,
        CloseReason::Kicked | CloseReason::Unplayable(_) | CloseReason::Socket(SocketError::Frame(_)) => {
            ErrorCode::Protocol
        }
        CloseReason::Denied(denied) if !denied.is_temporary() => ErrorCode::Auth,
        _ => return None,
    };
    Some(Message::Error(Fault::new(code, reason)))
}
