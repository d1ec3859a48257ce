//! A connection to PostgreSQL that breaks in the middle of a commit.

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// Whether the next commit is cut off after it has been passed on, or before.
type Cut = Arc<Mutex<Option<bool>>>;

async fn pass_on(mut near: TcpStream, mut far: TcpStream, cut: Cut) -> std::io::Result<()> {
    let (mut from_near, mut to_near) = near.split();
    let (mut from_far, mut to_far) = far.split();
    let requests = async {
        let mut buffer = vec![0; 65536];
        while let size @ 1.. = from_near.read(&mut buffer).await? {
            let cut = cut.lock().take_if(|_| buffer[..size].ends_with(b"COMMIT\0"));
            if cut != Some(false) {
                to_far.write_all(&buffer[..size]).await?;
            }
            if cut.is_some() {
                break;
            }
        }
        Ok(())
    };
    tokio::select! {
        result = requests => result,
        result = tokio::io::copy(&mut from_far, &mut to_near) => result.map(drop),
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_that_gets_no_answer_is_a_success_exactly_if_it_took_effect() {
    let mut place = Scratch::postgres().await;
    let cut = Cut::default();
    let Scratch::Schema { url, .. } = &mut place else { unreachable!() };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let armed = cut.clone();
    let server = url::Url::parse(url).unwrap().authority().rsplit('@').next().unwrap().to_owned();
    *url = url.replace(&server, &listener.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        while let (Ok((near, _)), Ok(far)) = (listener.accept().await, TcpStream::connect(&server).await) {
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            tokio::spawn(pass_on(near, far, armed.clone()));
        }
    });
    let case = async |store: &Bench| {
        for (arrives, time) in [false, true, true, false, false, true].into_iter().zip(1..) {
            *cut.lock() = Some(arrives);
            let result = store.attempt(|batch| batch.insert_job(&job(time))).await;
            assert_eq!(*cut.lock(), None);
            assert_eq!((result.is_ok(), store.job(id(time)).await.unwrap().is_some()), (arrives, arrives), "{time}");
        }
    };
    Bench::run(place, case).await;
}
