// SPDX-License-Identifier: GPL-2.0

#include <binder/IPCThreadState.h>
#include <binder/IServiceManager.h>
#include <binder/Parcel.h>
#include <binder/ProcessState.h>

#include "demo.h"

using namespace android;

namespace {

class Service : public BBinder {
    std::mutex mLock, mLogLock;
    std::condition_variable mMet;
    int mWaiting = 0;
    int mMeetings = 0;

    void meet(int callers) {
        std::unique_lock lock(mLock);
        if (++mWaiting < callers) {
            mMet.wait(lock, [this, before = mMeetings] { return mMeetings != before; });
            return;
        }
        mWaiting = 0;
        mMeetings++;
        mMet.notify_all();
    }

    [[noreturn]] void writeLog() {
        std::lock_guard lock(mLogLock);
        int ends[2];
        char line[4096] = {};
        expect(pipe(ends) == 0, "no pipe");
        for (;;) expect(write(ends[1], line, sizeof line) > 0, "the pipe has closed");
    }

    const String16& getInterfaceDescriptor() const override { return kInterface; }

    status_t onTransact(uint32_t code, const Parcel& data, Parcel* reply, uint32_t flags) override {
        // libbinder names its threads only on Android.
        pthread_setname_np(pthread_self(), "handler");
        if (code <= LAST_CALL_TRANSACTION && !data.enforceInterface(kInterface)) return BAD_TYPE;
        switch (code) {
            case kIdentify:
                return reply->writeInt32(getpid());
            case kEcho:
                reply->writeCString(data.readCString());
                reply->writeInt32(IPCThreadState::self()->getCallingPid());
                return reply->writeCString(IPCThreadState::self()->getCallingSid() ?: "none");
            case kWriteTo: {
                int fd = data.readFileDescriptor();
                return dprintf(fd, "%s", data.readCString()) < 0 ? -errno : OK;
            }
            case kCallBack:
                return data.readStrongBinder()->transact(kCallBack, Parcel(), reply);
            case kMeet:
                meet(data.readInt32());
                return reply->writeInt32(gettid());
            case kStall:
                for (;;) pause();
            case kLoadPhotos:
                return usleep(data.readInt32() * 1000);
            case kWriteLog:
                writeLog();
            case kOpenSession:
                return reply->writeStrongBinder(sp<BBinder>::make());
            default:
                return BBinder::onTransact(code, data, reply, flags);
        }
    }
};

}  // namespace

void serve(bool withPool) {
    auto service = sp<Service>::make();
    service->setRequestingSid(getenv("DEMO_LABELS") != nullptr);
    if (withPool) ProcessState::self()->startThreadPool();
    expect(defaultServiceManager()->addService(kServiceName, service) == OK,
           "servicemanager refused the service");
    for (;;) pause();
}
