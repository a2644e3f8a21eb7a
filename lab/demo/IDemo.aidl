// SPDX-License-Identifier: GPL-2.0
//
// The demonstration's methods, in the order of the codes in demo.h. The programs fill their parcels
// by hand, so this file is only for `binderctl --aidl`.
package lab;

interface IDemo {
    int identify();
    String echo(String text);
    void writeTo(in FileDescriptor fd, String text);
    int callBack(IBinder callback);
    int meet(int callers);
    void stall();
    void loadPhotos(int milliseconds);
    void writeLog();
    IBinder openSession();
}
