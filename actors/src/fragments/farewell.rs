//! The last message of a session.

use weir_protocol::{
    auth::Denied,
    fragments::{ErrorCode, Fault, Message},
    ownership::Ending,
};

use crate::{parting::Parting, sessions::SessionRole, socket::SocketError};

/// Players give up for good on `E` and on `CLOSE`, and reconnect after a bare close. So whatever another try could
/// mend gets no message.
pub(super) fn farewell(why: &Parting, role: SessionRole) -> Option<Message> {
    let code = match why {
        Parting::Ended(Ending::Over) => return Some(Message::Close),
        Parting::Violation(fault) => return Some(Message::Error(fault.clone())),
        Parting::Socket(SocketError::OverBudget(_))
        | Parting::Write(_)
        | Parting::Evicted(_)
        | Parting::Denied(Denied::PublishingOff) => ErrorCode::Push,
        Parting::Kicked if role == SessionRole::Publisher => ErrorCode::Push,
        Parting::Kicked | Parting::Unplayable(_) | Parting::Socket(SocketError::Frame(_)) => ErrorCode::Protocol,
        Parting::Denied(_) => ErrorCode::Auth,
        _ => return None,
    };
    Some(Message::Error(Fault::new(code, why)))
}
