"""An event loop in a thread, so that synchronous tests can drive asynchronous servers."""

import asyncio
import threading


class BackgroundLoop:
    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def run(self, coroutine):
        """Wait for the coroutine's result."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
